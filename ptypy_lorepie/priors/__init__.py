"""What is assumed about the object, as functions from one estimate to a better one."""
