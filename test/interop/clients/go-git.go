// Usage: go-git clone|shallow|fetch|push URL FOLDER
package main

import (
	"log"
	"os"

	git "github.com/go-git/go-git"
	"github.com/go-git/go-git/config"
)

func run(command, url, folder string) error {
	if command == "clone" || command == "shallow" {
		options := &git.CloneOptions{URL: url}
		if command == "shallow" {
			options.Depth = 1
			options.Tags = git.NoTags
		}
		_, err := git.PlainClone(folder, false, options)
		return err
	}
	repository, err := git.PlainOpen(folder)
	if err != nil {
		return err
	}
	if command == "fetch" {
		return repository.Fetch(&git.FetchOptions{})
	}
	remote := git.NewRemote(repository.Storer, &config.RemoteConfig{Name: "target", URLs: []string{url}})
	return remote.Push(&git.PushOptions{RemoteName: "target", RefSpecs: []config.RefSpec{"refs/heads/main:refs/heads/pushed"}})
}

func main() {
	if err := run(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}
