"""What is kept only so that the files and scripts of earlier releases go on working."""
