"""The experiments of Coullon and Webber; see docs/paper.md."""
