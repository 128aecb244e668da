"""The routes for a `Pencil`: the same series and solves, with M in place of I."""
