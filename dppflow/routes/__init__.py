"""How X and Y are seen: held, streamed or compressed."""
