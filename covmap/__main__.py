from covmap.cli import main

main()
