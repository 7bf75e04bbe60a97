"""Read text, Excel, SPSS and Stata files into data frames. `read.py` lists the steps."""
