"""One module for each public function: it opens the input, calls the layers below, and writes the result."""
