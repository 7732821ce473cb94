"""What a run keeps on disk so that the next one does only what is missing."""
