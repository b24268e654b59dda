"""What is done to a network's probabilities before they become a map. docs/recipe.md explains it."""
