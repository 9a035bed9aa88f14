"""Tables as text, Markdown, HTML and LaTeX."""
