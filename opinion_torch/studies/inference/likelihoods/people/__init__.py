"""The likelihood of people who are followed from wave to wave."""
