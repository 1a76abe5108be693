from tbjax.cli import main

main()
