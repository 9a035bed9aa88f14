"""A layout of cells, as text, Markdown, HTML and LaTeX. It knows nothing of regression."""
