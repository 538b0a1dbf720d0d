"""How a file is to be read: its columns, clock, units and sign.

Each question lists its possible answers with a cost, and `choice.choose` takes one or refuses.
The costs come from the headers and from how well a battery explains the rows (`evidence`).
"""
