"""Plots of finished fits. matplotlib is imported only when one is drawn.

Colours are named by their place in matplotlib's cycle, so they follow the user's style: "C0" is
for the data, "C3" for what was fitted, and "C1" for a second line to compare with. The lines of
`plot_margins` may be many and may cross, so they have fixed colours that suit the colour-blind.
"""
