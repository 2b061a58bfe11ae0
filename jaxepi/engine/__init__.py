"""Points to chunks, chunks to devices and workers, results to memory or a store."""
