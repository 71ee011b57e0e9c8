records:
  url_remap:
    pristine_host_hdr: 1
