"""Text tables. `csv` splits their rows; the rules of layout here say which rows are data.

A data file (`data`) is typed or exported by a person and read once, so its layout is judged as a
whole and whatever has two readings is refused. A solver's output (`output`) is read after every
call and its lines need not be alike, so each is taken as it comes.
"""
