"""The model interface, and the parameters, options and solutions that go with it."""
