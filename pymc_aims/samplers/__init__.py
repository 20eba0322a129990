"""The default kernel: AIMS whose local proposal is a reference density fitted to the anchors."""
