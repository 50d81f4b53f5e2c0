from ._filling.command.cli import main

main()
