"""Tables that people lay out as they like. All guessing of headers, ids and codings is here."""
