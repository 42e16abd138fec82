"""Small numerical parts that all layers share: array types, random streams, formulas and the globe."""
