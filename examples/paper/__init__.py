"""The experiments of South, Karvonen, Nemeth, Girolami and Oates (2022). See docs/paper.md."""
