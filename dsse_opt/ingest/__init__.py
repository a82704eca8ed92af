"""Files of readings, in whatever shape they come, as tables of readings by time.

`sources` lists the files, and `archives` unpacks them. A table of readings names its own elements
and sigmas, so it is only checked and given its times. A meter's export goes further:

    melting, nem12, green_button   each turn one format into records, through `intake`
    spool                          keeps the records on disk, by meter
    streams                        gives each channel its times, its latest version and its unit
    netting                        puts the channels on one grid, and nets import against export
    exports                        runs those steps, and adds up the meters of each element
"""
