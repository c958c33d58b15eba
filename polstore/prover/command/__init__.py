"""`polstore run`: records any trainer from outside, by its source and the files that it saves."""
