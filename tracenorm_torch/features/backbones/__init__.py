"""Where pretrained networks come from, and how images are prepared for them."""
