"""A model as the section of a paper: one neutral document, rendered as HTML or as LaTeX."""
