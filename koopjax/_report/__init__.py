"""The HTML report of a result: `pages` say what it holds, `figures` draw, and `write` assembles it."""
