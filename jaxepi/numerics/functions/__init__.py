"""Elementary functions that vectorise, and distributions held as logarithms."""
