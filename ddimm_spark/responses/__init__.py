"""From Arrow batches to responses: column types, layouts, covariates and missing values."""
