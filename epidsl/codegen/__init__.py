"""From the model's mathematics to the text of a Python module."""
