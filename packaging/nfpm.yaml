name: multiip
arch: ${ARCH}
version: ${PACKAGE_VERSION}
section: net
maintainer: The multiip project
description: |
  An address for each user of a shared Linux host
  multiip leases each user an address at login, keeps others from forging it,
  meters it, and remembers who held it when. Installing it changes nothing
  until `multiip init` is run.
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
overrides:
  deb:
    depends: [libc6 (>= 2.34), libpam0g, libpam-runtime]
  rpm:
    depends: [glibc >= 2.34, pam]
# Files are named one by one, since an rpm must not own the system's folders.
contents:
  - {src: bin/multiip, dst: /usr/bin/multiip, file_info: {mode: 0755}}
  - {src: bin/pam_multiip.so, dst: "/usr/lib/${MULTIARCH}/security/pam_multiip.so", expand: true, packager: deb, file_info: {mode: 0644}}
  - {src: bin/pam_multiip.so, dst: /usr/lib64/security/pam_multiip.so, packager: rpm, file_info: {mode: 0755}}
  - {src: pam/multiip.pam-config, dst: /usr/share/pam-configs/multiip, packager: deb, file_info: {mode: 0644}}
  - {src: packaging/multiip.service, dst: /usr/lib/systemd/system/multiip.service, file_info: {mode: 0644}}
  - {src: bin/share, dst: /usr/share, file_info: {mode: 0644}}
