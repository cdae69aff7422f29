"""Reading and writing files: images, regions, catalogues, lists of numbers, and the products."""
