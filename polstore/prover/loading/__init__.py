"""`run.batches`: handing a dataset to the loop in an order that an auditor can check."""
