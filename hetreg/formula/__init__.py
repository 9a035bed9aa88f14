"""The formula language: from the text that a user writes to values for each row.

A *variable* is one name or call in a formula, such as ``log(x)``, or one per-row argument, such
as the weights. It goes through three stages.

1. **Reading** needs only the text. `tokens` splits it, `parser` finds the sides of a formula,
   `right_side` and `term_algebra` expand its terms, and `expression` compiles each variable.
2. **Binding** decides, once, what each name stands for. A formula enters by `terms` and
   `effects`, and a per-row argument by `arguments`. All of them go on to `binding.bind_variable`,
   which asks `names` about each name, `outside` about values that are not in the table, and
   `lag_binding` and `indicator_binding` about lag(), diff() and i(). The result is a
   `variable.Variable`.
3. **Evaluating** gives a variable's values on some rows, those of the fit or new ones.
   `evaluation` selects and checks the inputs, and `running` runs the expression, with `operators`,
   `functions` and `bases`. `products` and `contrasts` say which columns a factor then gives, and
   `indicators` which an i() gives.
"""
