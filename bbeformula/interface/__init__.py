"""The classes and functions that users call: thin fronts on the records and the layers below."""
