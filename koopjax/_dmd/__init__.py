"""Dynamic mode decomposition (DMD): dictionaries, snapshots, and each fit as a function of a Gram matrix.

`model` and `snapshots` describe what is fitted. `expansion` poses a plain fit for the closed-form theory.
`problem` poses any other: `gram` says how noise moves the Gram matrix, `estimators` turn a Gram matrix into
an operator, and `fits` joins the two. Labels such as (G4) name equations in docs/derivation.md.
"""
