"""Tables: delimited text, and formats whose columns have types."""
