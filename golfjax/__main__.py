from ._filling.cli import main

main()
