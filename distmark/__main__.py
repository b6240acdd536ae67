from distmark.cli import main

main()
