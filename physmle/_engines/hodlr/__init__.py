"""The engines that approximate K by a HODLR matrix. Their linear algebra is in `_hodlr`."""
