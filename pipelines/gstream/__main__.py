from gstream.cli import main

main()
