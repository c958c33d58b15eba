"""Reads the dataset files that people have: arrays, tables, token files and images.

- safetensors, `.npz`, `.npy` or a folder of those: equally long arrays. Text is left out, and
  `FILE:train` takes the arrays with that word in their names.
- `.pt`: a tensor, a tuple or dict of them, a `TensorDataset`, or a list of rows.
- Parquet, Arrow, a folder from `datasets`, CSV, TSV, JSON Lines: numbers, lists, classes as words,
  and images as bytes or by path. A column with an empty or dirty cell is left out, and is named if
  the rest does not fit. One that is wholly empty is not named.
- A bare file of tokens: windows of the batch's length, one after another, overlapping by a token,
  or beginning at every token. Labels may be one token on.
- A folder of images of one size: the pixels and each subfolder's number, as `ImageFolder` has them.

A dataset is never held in memory. `commit` and `polstore data` have no proof to fit a table to, so
they join neighbours such as `pixel0` and `pixel1`, and read a CSV's numbers as int64 or float32.
"""
