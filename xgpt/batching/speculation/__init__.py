"""Speculative decoding: a decode row brings proposals for its next tokens, and the step verifies them all at once.

Every position is sampled as it would be without proposals. A proposal is *accepted* if it equals the token that was
sampled before it, as all earlier proposals of its row did. So the output never depends on what was proposed.

`lookup`, `draft` and `forced` are the proposers. Each makes a row an `offers.Offer`, `pricing` weighs the offers
against what they cost, and `speculator` puts the result into a step.
"""
