"""Constrained output: turns a request's schema or tools into a grammar, and that into a mask for each token.

`reply_grammar` writes the grammar, `compiler` has llguidance compile it, and a `Constraint` follows one answer.
"""
