"""What is to come: forecasts, risks and Red List declines."""
