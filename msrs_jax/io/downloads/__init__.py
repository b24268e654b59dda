"""Files that are fetched once into the data folder."""
