"""Which checkpoint of a proof a published model is, in whatever form it was saved."""
