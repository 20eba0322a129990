"""Marginalise discrete variables before sampling, and draw them from their conditionals after.

Summing a discrete variable out leaves the evidence and the posterior of the other variables
unchanged, and leaves fewer dimensions to sample. The sum is computed by variable elimination. For a
hidden Markov chain that is the forward algorithm, and the variable is restored by backward sampling
(Frühwirth-Schnatter, 2006). This is an addition to the AIMS paper (Beck & Zuev, 2011).

The package uses these terms:

- A *label* is one element of the discrete variable, such as the component of one observation.
- A *factor* is the elementwise log density of one random variable or Potential. Its *parts* are
  arrays whose elements add up to the factor's total. Splitting it undoes sums over many labels.
- Labels are eliminated in a fixed sequence, and a label's *rank* is its position in it.
- The *window* of a label is that label and the `order` labels before it. The order is zero if the
  labels are independent given the other variables.
- The *owner* of an element of a factor is the last label on which the element depends. The element
  may depend only on the labels in its owner's window.
- A *table* holds, for each label and each assignment of values to its window, the sum of the
  elements that the label owns.
- A label's *colour* is its rank modulo order + 1. The labels of a window all have different
  colours. So giving one value to each colour, in every possible way, fills the table for all labels
  at once.
- A *full* vector holds all free variables of the model, including the marginalised ones. The
  discrete variable's `slot` is its place in that vector.
- `graphs` holds the model's `factors`, and their totals (`terms`), as expressions of that vector.
- `piece` is the discrete variable as an expression of the symbolic full vector.
- *Approximate* prior draws have standard normal values wherever a prior cannot be drawn from.

Read `elimination.py` first, which sums over a table and samples from it, and then `summing.py`,
which decides whether a variable can be marginalised. The other files are:

- `owners.py`: finds the owners numerically.
- `tables.py`: builds the graphs of the tables.
- `parameter_checks.py`: makes PyMC's parameter checks apply to single elements.
- `leaves.py`: removes a variable on which nothing depends, which needs no table.
- `audit.py`: checks each marginalisation at the posterior draws.
"""
