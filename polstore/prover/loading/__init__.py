"""`run.batches`: handing batches to the loop in an order that an auditor can check."""
