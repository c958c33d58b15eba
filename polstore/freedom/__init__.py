"""The encoder. It looks for a short description of a proof, which the judge then decodes.

Nothing here is trusted. A fault can make a description longer, or make the judge refuse it.
"""
