"""Who speaks when, from the files that diarisers, recognisers, editors and people write."""
