"""The loops that are compiled when the package is built. They make one module, `compiled`."""
