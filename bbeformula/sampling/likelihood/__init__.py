"""The marginal likelihood of any structures, taus and lambdas, by banded linear algebra."""
