"""From a syntax tree to a checked model, gathering every diagnostic on the way."""
