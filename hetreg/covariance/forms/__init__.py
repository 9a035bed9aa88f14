"""The bias and the noise of a sandwich variance, worked out for the design at hand.

Start with `form`, which has the formula. Two files take its traces, and each kind of unit has a
file that states its pair weights and hands them to one of those two:

    independent   for independent units:  `rows` (HC) and `clusters` (CR0 to CR3)
    correlated    for correlated units:   `series` (HAC, EWC), `periods` (Driscoll–Kraay) and
                                          `places` (Conley)

The second takes its operators from `pair_weights` and `working`.
"""
