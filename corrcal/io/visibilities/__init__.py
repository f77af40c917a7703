"""Reading and writing visibilities. Each format has one `Reader`, which serves both solving and applying."""
