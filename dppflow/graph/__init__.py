"""The passes over chunked data, and the machinery that runs them."""
