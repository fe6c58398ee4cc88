"""The Gram matrix of a record's delayed copies, and how noise moves it. Nothing here depends on a fit."""
